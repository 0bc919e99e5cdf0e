"""What every layer needs: errors and warnings, files, free memory and display."""
