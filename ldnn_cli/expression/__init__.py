"""The language: text to trees and back, their calculus, and their values in NumPy."""
