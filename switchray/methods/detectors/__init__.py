"""Finding times of change in the raw series, without the model's dynamics."""
