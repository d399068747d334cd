"""The second step: fitting a mixture, and if need be a map, to draws that improve as the fit does."""
