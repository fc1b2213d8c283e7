"""MCMC kernels (HMC and unadjusted Langevin), their integrators, mass matrices and targets."""
