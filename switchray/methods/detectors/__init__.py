"""Finding times of change in the raw series, without the model's dynamics.

`detect` chooses one of the four detectors, shows it a standardised `signal`, and turns its times
into parameters by `tied_times`. `fixed_times` then puts them into the model.
"""
