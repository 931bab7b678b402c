"""From inspected files to snapshots, whether the user or a study's command wrote them."""
