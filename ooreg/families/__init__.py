"""The likelihood of a GLM, row by row: a family, a link, and nothing about where rows come from."""
