"""RotatedAdam beside tuned AdamW, Muon and SOAP, in a plain loop."""
