"""Learning parameters: maximum likelihood, Gibbs sampling and torch modules."""
