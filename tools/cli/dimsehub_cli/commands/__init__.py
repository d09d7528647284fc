"""Each module here holds one command or one group of commands, with its options and its work.

The docstring of a command is its `--help`, and ends with an `Examples:` section.

Every start of `dimsehub` imports all these modules, so they must be quick to import. They import
pydantic, pydicom and the contracts inside their functions. A command that has more work to do is a
package: `__init__.py` holds the options, and imports the other modules when the command runs.
"""
