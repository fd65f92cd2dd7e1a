"""The error of the mean under any scheme, measured without training."""
