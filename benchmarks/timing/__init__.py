"""Time, memory and traffic, each as a ratio within one run."""
