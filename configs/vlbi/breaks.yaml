days: 20
breaks_per_day: 6
smallest_ns: 0.3
largest_ns: 1000
outlier_fraction: 0.01
