"""The command's entry point, and the isolation of users' modules from ours and from each other.

`flowsheets` and `pipelines` are names that users give to their own folders too, so this code lives
under the distribution's name, which they do not.
"""
