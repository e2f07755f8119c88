steps: 100
batch: 4
correlations: 4
flux: true
