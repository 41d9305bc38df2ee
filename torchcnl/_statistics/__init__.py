"""What a spectrum shows, from its Cauchy transform alone: means, quantiles and edges."""
