from brainenc.cli.main import main

raise SystemExit(main())
