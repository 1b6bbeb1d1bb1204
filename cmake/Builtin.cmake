# Writes builtin.cpp, which holds the files of configs/, to the current build folder.

get_filename_component(checkout ${CMAKE_CURRENT_LIST_DIR} DIRECTORY)
file(GLOB preset_files CONFIGURE_DEPENDS ${checkout}/configs/presets/*.json)
set(alias_file ${checkout}/configs/aliases.json)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${preset_files} ${alias_file})
foreach(file ${preset_files})
  get_filename_component(name ${file} NAME_WE)
  file(READ ${file} text)
  string(APPEND presets "\n{\"${name}\", R\"json(${text})json\"},")
endforeach()
file(READ ${alias_file} aliases)
configure_file(${checkout}/src/recipe/builtin.cpp.in builtin.cpp @ONLY)
