"""From cells to numbers, dates, durations and labels, however they are spelled."""
