"""The commands, one file each. They import the rest only when they run, so that --help is instant."""
