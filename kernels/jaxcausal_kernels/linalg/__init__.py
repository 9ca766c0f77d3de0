"""Linear algebra and solvers, in forms that suit small matrices and large batches."""
