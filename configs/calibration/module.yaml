steps: 100
batch: 4
correlations: 4
gradients: [noises, smoothed, fluxes, weights, evolution]
