from pfslam_ros.tools.cli import main

raise SystemExit(main())
