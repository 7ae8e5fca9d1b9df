"""Making blocks of encoded rows, and keeping them between passes."""
