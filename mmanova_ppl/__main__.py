from mmanova_ppl.cli.commands import main

raise SystemExit(main())
