"""What jobs run in: settings, the workspace, snapshots and progress."""
