"""The paper's first network: the Legendre layer, the LDNN, its piecewise form, and its file."""
