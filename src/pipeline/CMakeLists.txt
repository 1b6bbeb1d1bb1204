file(GLOB preset_files CONFIGURE_DEPENDS ${PROJECT_SOURCE_DIR}/configs/presets/*.json)
set(alias_file ${PROJECT_SOURCE_DIR}/configs/aliases.json)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${preset_files} ${alias_file})
foreach(file ${preset_files})
  get_filename_component(name ${file} NAME_WE)
  file(READ ${file} text)
  string(APPEND presets "\n{\"${name}\", R\"json(${text})json\"},")
endforeach()
file(READ ${alias_file} aliases)
configure_file(builtin.cpp.in builtin.cpp @ONLY)

vqround_library(recipe
  SOURCES destination.cpp keys.cpp locate.cpp recipe.cpp records.cpp ${CMAKE_CURRENT_BINARY_DIR}/builtin.cpp
  LINK vqround_io)

vqround_library(pipeline TENSORS
  SOURCES budget.cpp device.cpp evaluate.cpp export.cpp generate.cpp models.cpp preflight.cpp publish.cpp quantize.cpp
  LINK vqround_eval vqround_export vqround_recipe vqround_text vqround_tune)
