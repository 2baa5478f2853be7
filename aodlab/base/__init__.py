"""What every other folder uses: errors, units, argument checks, files, pictures and plug-in lookup."""
