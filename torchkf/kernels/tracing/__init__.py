"""Records a user's torch function as arithmetic on single numbers, which a kernel can repeat and differentiate."""
