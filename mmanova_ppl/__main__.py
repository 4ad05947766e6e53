from mmanova_ppl.cli import main

raise SystemExit(main())
