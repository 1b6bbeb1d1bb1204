include(Jinja)

vqround_library(chat
  SOURCES chat_template.cpp confined.cpp conversation.cpp jinja.cpp turns.cpp
  LINK vqround_tokenizer)
target_link_libraries(vqround_chat PRIVATE jinja)
