"""Reading samples from the files that labs save."""
