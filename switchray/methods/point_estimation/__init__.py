"""The search for a maximum that `mle` and `map` share. It needs only values and gradients."""
