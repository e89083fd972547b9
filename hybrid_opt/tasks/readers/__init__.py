"""Users' data files. Every refusal names the file, the place and the cause."""
