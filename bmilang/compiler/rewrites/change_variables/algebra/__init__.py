"""Matrix expressions as sums of products of whole variables, and what can be done with those."""
