"""The third step: from the fit to the target, by importance sampling or by annealing."""
