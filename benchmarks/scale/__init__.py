"""Time and memory as the rows, the labels and the files grow."""
