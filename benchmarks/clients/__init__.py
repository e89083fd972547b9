"""Other libraries and loops, each as its own quick start shows it, with and without our one line."""
