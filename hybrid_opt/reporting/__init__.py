"""Events and spectra on their way to loggers, W&B, the run record and the HTML report."""
