"""The posterior of the mean's terms, given the data and the fields' covariance."""
