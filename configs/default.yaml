# The default preset is the defaults themselves; docs/configuration.md lists them.
version: 1
