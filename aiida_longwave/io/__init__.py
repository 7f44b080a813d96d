"""What goes in and what comes out: structures, pseudopotentials, the plan, the result file and exports."""
