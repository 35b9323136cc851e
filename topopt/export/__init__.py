"""From a result folder to a part: a surface to print, an outline to cut, or a mesh to analyse again."""
