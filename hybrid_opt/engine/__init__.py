"""The order of events in a step, and stored state. It knows a training loop only as a `Host`."""
