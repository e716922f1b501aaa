from torchdpp.cli.main import main

raise SystemExit(main())
