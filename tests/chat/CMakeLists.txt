vqround_test(chat SOURCES chat_test.cpp LINK vqround_chat)
