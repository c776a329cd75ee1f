import sys

from gpuproj._cli import main

sys.exit(main())
