"""The commands, one thin file each. They import the rest only when run, so --help is instant."""
