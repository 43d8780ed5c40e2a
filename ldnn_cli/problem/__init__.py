"""Reading a problem file into a `Problem`: its schema, checks, settings and tables. Nothing here imports
torch.
"""
