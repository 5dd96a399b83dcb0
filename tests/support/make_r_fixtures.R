# The small R files of tests/fixtures/r, with simulated counts that tests/io/test_r_files.py can compute too.
#   Rscript tests/support/make_r_fixtures.R FOLDER    (R 4.5.3, SeuratObject 5.4.0)
# seurat4.rds and sce.rds hold other simulated counts, saved with SeuratObject 4 and SingleCellExperiment 1.20.
suppressMessages({library(SeuratObject); library(Matrix)})
options(warn = -1)
setwd(commandArgs(TRUE)[1])
cells <- paste0("cell", 1:12)
rna <- outer(1:9, 1:12, function(g, c) (g * c + g + 2 * c) %% 7)
adt <- outer(1:3, 1:12, function(p, c) 10 * p + c)
dimnames(rna) <- list(c("CD4", paste0("G", 2:9)), cells)
dimnames(adt) <- list(c("CD4", "CD8a", "PD-1"), cells)
sparse <- function(x) as(x, "CsparseMatrix")
meta <- data.frame(
  cell_type = factor(rep(c("T", "\u03b3\u03b4", NA), 4)), batch = rep(c("s1", "s2"), 6), mito = c(NA, 2:12 / 8),
  doublet = c(NA, rep(FALSE, 10), TRUE), rank = 12:1, cluster = as.character(c(NA, 2:12)),
  day = as.Date("2020-01-01") + 0:11, place = iconv("Z\u00fcrich", "UTF-8", "latin1"), row.names = cells
)
seurat <- function(genes = rownames(rna), keep = cells) {
  object <- CreateSeuratObject(sparse(rna[genes, keep]), meta.data = meta[keep, ])
  object[["ADT"]] <- CreateAssay5Object(sparse(adt[, keep]))
  object
}

# Split layers, and what an analysis leaves behind.
object <- seurat()
LayerData(object, "data") <- sparse(log1p(rna))
for (assay in c("RNA", "ADT")) object[[assay]] <- split(object[[assay]], f = object$batch)
object[["HTO"]] <- CreateAssayObject(sparse(adt[1:2, ] + 100))
object[["integrated"]] <- CreateAssayObject(data = log1p(rna))
umap <- matrix(c(1:12, -(1:12)) / 2, 12, dimnames = list(cells, c("umap_1", "umap_2")))
object[["umap"]] <- CreateDimReducObject(umap, key = "umap_", assay = "RNA")
Idents(object) <- rep(c("first", "second"), each = 6)
DefaultAssay(object) <- "ADT"
object@misc <- list(
  bytes = as.raw(1:9), base = mean, package = as.environment("package:stats"), model = y ~ x, pointer = new("externalptr"),
  compiled = compiler::cmpfun(function(x) stop("never run")), long = as.pairlist(1:2000), complex = 1i
)
saveRDS(object, "analysed.rds")

# A sample whose name is one of Cell Ranger's types of feature.
object_by_panel <- CreateSeuratObject(sparse(rna))
object_by_panel[["ADT"]] <- CreateAssay5Object(sparse(adt))
object_by_panel$panel <- rep(c("Standard", "Custom"), 6)
for (assay in c("RNA", "ADT")) object_by_panel[[assay]] <- split(object_by_panel[[assay]], f = object_by_panel$panel)
saveRDS(object_by_panel, "split_custom.rds")

# The second sample lacks a gene, and lists the others backwards.
saveRDS(merge(seurat(keep = cells[1:6]), seurat(rownames(rna)[8:1], cells[7:12])), "merged.rds")
read10x <- list(`Gene Expression` = sparse(rna), `Antibody Capture` = sparse(adt))
saveRDS(read10x, "read10x.rds", compress = "xz")
saveRDS(CreateSeuratObject(read10x), "one_assay.rds")
saveRDS(CreateSeuratObject(sparse(rna), meta.data = meta), "rna_only.rds", compress = "bzip2")
saveRDS(list(a = seurat(keep = cells[1:6]), b = seurat(keep = cells[7:12])), "samples.rds")

study <- list(rna_raw = t(rna), adtCounts = as(adt[, 12:1], "TsparseMatrix"), cells = meta[12:1, ], note = "text")
threshold <- 3
save(study, threshold, file = "study.rda")
saveRDS(list(x = as(rna, "RsparseMatrix"), y = as.data.frame(adt), z = `rownames<-`(meta, NULL)), "custom.rds")
storage.mode(rna) <- "integer"
saveRDS(rna, "rna.rds", ascii = TRUE)
adt[1, 1] <- NA
saveRDS(Matrix(adt, sparse = FALSE), "adt.rds", compress = FALSE, version = 2)
saveRDS(meta[12:1, ], "labels.rds")
saveRDS(Idents(object), "idents.rds")

# A stand-in for a matrix of BPCells: the same slots, and no values.
setClass("MatrixDir", representation(dir = "character", dim = "integer"))
counts <- new("MatrixDir", dir = "counts", dim = dim(rna))
attr(counts, "class") <- structure("MatrixDir", package = "BPCells")
object <- seurat()
assays <- attr(object, "assays")
attr(assays$RNA, "layers") <- list(counts = counts)
attr(object, "assays") <- assays
saveRDS(object, "on_disk.rds")
