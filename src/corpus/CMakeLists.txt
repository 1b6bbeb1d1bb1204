include(Parquet)

vqround_library(corpus
  SOURCES corpus.cpp data_source.cpp documents.cpp json_corpus.cpp json_records.cpp parquet_corpus.cpp
          parquet_rows.cpp prompts.cpp rows.cpp sampling.cpp tasks.cpp windows.cpp
  LINK vqround_hub vqround_tokenizer)
target_link_libraries(vqround_corpus PRIVATE parquet)
