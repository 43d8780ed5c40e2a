"""The paper's two networks in torch: the LDNN that stands for the unknown, and the equation's residual."""
