vqround_library(report SOURCES chart.cpp html.cpp page.cpp run_files.cpp sweep_section.cpp LINK vqround_files)
