"""The utilities that every other package uses: errors, units, argument checks, files, pictures and plug-ins."""
