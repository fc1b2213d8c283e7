"""Nonsmooth terms of the potential, with a file for each family.

Terms are `nn.Module`s that users pickle. A pickle names a term's module, its class and its instance
attributes, private ones included, so renaming any of them needs a migration.
"""
