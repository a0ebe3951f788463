"""Adam, Gauss-Newton and annealing. They change a flat vector, and know no cloth."""
