"""When to probe, switch, confirm and back off: numbers in, decisions out."""
