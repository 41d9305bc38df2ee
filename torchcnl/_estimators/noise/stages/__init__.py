"""The parts of a fitted whitening map: a variance for each row or column, a correlation between
neighbours, and a free covariance."""
