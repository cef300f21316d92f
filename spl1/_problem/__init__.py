"""The problem: a smooth part (a matrix and a loss), a penalty, and the certificate of the two."""
