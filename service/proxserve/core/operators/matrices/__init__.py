"""Functions of a matrix's singular values or eigenvalues."""
